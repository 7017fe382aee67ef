"""Links that survive loss and restarts, with no I/O of their own: sockets and the simulator both drive them."""
