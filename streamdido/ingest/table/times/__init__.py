"""When each row was recorded. `rows.times_of` reads the cells, and `clocks` settles the days."""
