"""The schedules of a live view: listening without end, and sounding the links again and again."""
