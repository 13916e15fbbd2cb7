"""One adapter a format. Each gives recordings: the channels of one patient, in our units."""
