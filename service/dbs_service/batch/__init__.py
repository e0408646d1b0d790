"""Running the engine over a whole recording: for `smooth`, and for tables in memory."""
