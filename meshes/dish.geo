// A dish of gel, 20 mm across, with a well punched off its centre.
// Make the mesh with: gmsh -2 dish.geo
SetFactory("OpenCASCADE");
Circle(1) = {0, 0, 0, 10};
Circle(2) = {-4, 0, 0, 2};
Curve Loop(1) = {1};
Curve Loop(2) = {2};
Plane Surface(1) = {1, 2};

Physical Surface("gel") = {1};
Physical Curve("rim") = {1};
Physical Curve("well") = {2};

Mesh.MeshSizeMax = 2.5;
Mesh.MinimumCirclePoints = 16;
Mesh.ElementOrder = 2;  // curved cells
