"""Evidence about an index: recall, distortion, sweeps, the tuner and drift."""
