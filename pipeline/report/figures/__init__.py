"""The drawing: catalogue -> charts -> line_plot or heat_map -> export."""
