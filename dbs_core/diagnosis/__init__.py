"""Finding the sensor that is at fault, and keeping its readings from a track.

A tracker learns its sensors' noise, and so would learn to live with a fault. Here readings are
judged apart from it: `_repeats` finds a value that is stuck, and `_fit` compares explanations of
readings that no place of the tag agrees with. `_watch` weighs both over time, and `trackers` acts.
`_velocities` holds the speed and course of fixes against the fixes themselves.
"""
