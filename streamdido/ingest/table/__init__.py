"""The one table reader: any container, wide or long, as people really save it."""
