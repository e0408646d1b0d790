"""`dbsmooth demo`: a simulated site, tracked by the real service through the embedded broker."""
