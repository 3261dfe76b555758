"""`make bench` and `make soak`. Both stay on loopback and end by themselves."""
