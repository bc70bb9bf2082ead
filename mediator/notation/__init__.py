"""Values as people type them: durations, sizes, paths, URLs, IESpecs and text encodings."""
