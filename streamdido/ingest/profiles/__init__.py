"""Export profiles: what a device or data set calls things. The TOML files are those shipped."""
