"""Tools for compiled loops: vectors, threads and the cache on disk."""
