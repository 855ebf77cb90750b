"""Getting a Ray: on this machine, across a Slurm allocation, or one that is running."""
