"""From a file, a shape or an object to one clean mesh with named boundaries and regions."""
