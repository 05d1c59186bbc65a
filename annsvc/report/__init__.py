"""Audits and sweeps for people to read: the words that the terminal and the page share, the plots and the page."""
