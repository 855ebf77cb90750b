"""Models, and the engines that train them on the clients."""
