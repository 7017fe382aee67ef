"""Make, read and measure topologies."""
