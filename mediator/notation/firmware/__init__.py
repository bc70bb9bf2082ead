"""A profile's templates as source code, for the exporters in the folder `firmware`."""
