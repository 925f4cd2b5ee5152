"""Bytes on disk, on S3 and over HTTP, with no notion of a raster."""
