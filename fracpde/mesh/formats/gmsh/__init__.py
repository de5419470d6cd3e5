"""The meshes and the scripts of Gmsh."""
