"""Audits and sweeps for people to read: the words, charts and layout that the terminal, page and console share."""
