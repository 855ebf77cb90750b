"""report.html in Chromium: on a phone, on a desktop, and in a frame like MLflow's."""

import pytest

from pipeline.report.build import write_report
from pipeline.report.figures import catalogue
from tests.pipeline.report.folders import make_sweep, paper_runs

pytestmark = pytest.mark.faults

FORMULA = r"$\Phi_k < \frac{1}{2}$"
# As MLflow shows an HTML file among a run's artifacts.
IN_A_FRAME = """text => {
    const frame = Object.assign(document.createElement("iframe"), {width: 900, height: 600});
    frame.sandbox = "allow-scripts";
    frame.src = URL.createObjectURL(new Blob([text], {type: "text/html"}));
    document.body.append(frame);
}"""


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    """Its figure against the round has two panels."""
    labels = {"sum-same": f"<i>Sum</i> {FORMULA}", "snr_db": r"$\rho$", "loss": r"$\ell$"}
    figures = [{"name": "f", "y": "loss"}]
    path = tmp_path_factory.mktemp("page")
    folder = make_sweep(path, paper_runs([0, 1]), labels=labels, figures=figures)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(catalogue, "_standard", lambda headline: ())
        write_report(folder)
    return folder.report_file


def test_links_jump_in_a_file_and_in_mlflows_frame(report, page):
    from playwright.sync_api import expect

    page.set_viewport_size({"width": 1000, "height": 640})
    page.goto(report.as_uri())
    page.get_by_role("link", name="Parameters").click()
    expect(page.locator("#parameters")).to_be_in_viewport()
    assert page.url.endswith("#parameters")

    page.route("http://127.0.0.1/", lambda route: route.fulfill(content_type="text/html", body=""))
    page.goto("http://127.0.0.1/")
    page.evaluate(IN_A_FRAME, report.read_text(encoding="utf-8"))
    frame = page.frame_locator("iframe")
    for name in ("Tables", "Reproduce"):
        heading = frame.get_by_role("heading", name=name, exact=True)
        expect(heading).not_to_be_in_viewport()
        frame.get_by_role("link", name=name).click()
        expect(heading).to_be_in_viewport()


def test_the_page_can_be_read_on_a_phone_and_on_a_desktop(report, page):
    page.goto(report.as_uri())
    image = page.get_by_alt_text("against round")
    for width in (1280, 390):
        page.set_viewport_size({"width": width, "height": 800})
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        for box in (link.bounding_box() for link in page.locator("nav a").all()):
            assert box["x"] + box["width"] <= width
        usual = image.bounding_box()["width"]
        assert 8 / 72 * usual / 7.16 >= 10  # pixels, of a tick's 8 points on a page of 7.16 inches
        image.click()
        assert image.bounding_box()["width"] > 1.5 * usual
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        image.click()
        assert image.bounding_box()["width"] == usual

    for table, names in (("results", ["Genie"]), ("differences", ["BLUE", "Genie"])):
        scroller = page.locator(f"#{table} .scroll")
        scroller.scroll_into_view_if_needed()
        assert scroller.evaluate("each => (each.scrollLeft = 1e4, each.scrollLeft)") > 200
        in_sight = scroller.locator("tbody tr").first.evaluate(
            """row => [...row.cells].filter(cell => {
                const box = cell.getBoundingClientRect();
                return cell.contains(document.elementFromPoint(box.left + 3, box.top + 3));
            }).map(cell => cell.innerText)"""
        )
        assert in_sight[: len(names)] == names and len(in_sight) > len(names)


def test_formulas_are_drawn_and_the_rest_of_a_label_stays_text(report, page):
    page.goto(report.as_uri())
    shown = page.inner_text("body")
    assert "<i>Sum</i>" in shown and "\\" not in shown and "$" not in shown
    for place, source in (("td", FORMULA), ("th", r"$\rho$"), ("figcaption", r"$\ell$")):
        drawn = page.locator(place).get_by_alt_text(source).first
        assert drawn.evaluate("image => image.naturalWidth") > 0
        assert 8 < drawn.bounding_box()["height"] < 30
