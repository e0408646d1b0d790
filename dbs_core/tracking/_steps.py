"""The check that every tracker makes of a number of its steps."""


def checked_count(count: int, held: int) -> int:
    """`count`, if a tracker that holds so many steps can give that."""
    if not 0 <= count <= held:
        raise ValueError(f"asked for {count} steps, but {held} are held")
    return count
