"""The dbsmooth service: readings in, tracks out."""
