"""Many simulations: sweeps, their results and the command line. Not a public interface."""
