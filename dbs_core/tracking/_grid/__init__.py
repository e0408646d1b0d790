"""The tracker of sites that have only signal strengths: a point-mass filter and smoother.

Such a posterior is as wide as a room, bends around receivers and spans floors, so it is kept on a
grid. Each cell has a Kalman filter for what is linear: the tag's power and two scales of loss.
"""
