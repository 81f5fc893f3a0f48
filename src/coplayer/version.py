"""The release's number, for the layers that cannot import the package itself."""

VERSION = "0.3.0"
