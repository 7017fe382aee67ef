"""The local launcher: an agent process for each site, and an observer, on this machine."""
