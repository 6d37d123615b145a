"""The programs that `peers.py` runs, each in a process of its own, and the posteriors that they share."""
