"""Crashes, failing disks and races."""
