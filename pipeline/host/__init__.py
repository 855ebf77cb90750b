"""What surrounds this process: its signals, children and limits, and Slurm's programs."""
