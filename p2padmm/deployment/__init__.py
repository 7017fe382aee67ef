"""Files for Compose, Kubernetes, systemd and Slurm."""
