"""Cost per step against GTSAM, Stone Soup and FilterPy, and how it grows."""
