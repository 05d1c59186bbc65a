"""What the scripts share: data sets, peers and timing."""
