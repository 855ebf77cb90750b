"""Running a sweep on Ray: the driver, its scheduler and the workers."""
