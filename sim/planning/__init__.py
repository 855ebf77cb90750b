"""From a Config to a checked run, with its cost and its id. Nothing here simulates."""
