addEventListener("click", (event) => {
  // MLflow shows this page in a frame where the browser does not follow a link to "#tables".
  const link = event.target.closest("nav a");
  if (link && location.protocol === "blob:") {
    event.preventDefault();
    document.querySelector(link.hash).scrollIntoView();
  }
  const button = event.target.closest("figure button");
  if (button) {
    // Keep the place that was clicked in the middle of the view.
    const before = button.getBoundingClientRect();
    const across = event.detail ? (event.clientX - before.left) / before.width : 0;
    button.ariaPressed = button.ariaPressed !== "true";
    button.parentNode.scrollLeft = across * button.offsetWidth - button.parentNode.clientWidth / 2;
  }
});
