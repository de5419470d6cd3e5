// A laboratory column, 30 cm long, as a line.
// Make the mesh with: gmsh -1 column.geo
Point(1) = {0, 0, 0};
Point(2) = {30, 0, 0};
Line(1) = {1, 2};
Transfinite Curve{1} = 61;

Physical Curve("soil") = {1};
Physical Point("inlet") = {1};
Physical Point("outlet") = {2};
