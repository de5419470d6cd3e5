// The surface of a torus. It is closed, so it has no boundary.
// Make the mesh with: gmsh -2 torus.geo
SetFactory("OpenCASCADE");
Torus(1) = {0, 0, 0, 1, 0.45};
Delete { Volume{1}; }
Physical Surface("membrane") = {1};

Mesh.MeshSizeMin = 0.14;
Mesh.MeshSizeMax = 0.14;
Mesh.ElementOrder = 2;  // curved cells
