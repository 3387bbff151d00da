"""A file for each source of measurements. Each only fills a `Measurement`, which `filter.fuse` takes."""
