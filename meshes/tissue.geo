// A section of tissue with seven blood vessels, in millimetres.
// Make the mesh with: gmsh -2 tissue.geo
SetFactory("OpenCASCADE");

// The outline: an ellipse with lobes.
n = 24;
For i In {1 : n}
  angle = 2 * Pi * i / n;
  r = 1 + 0.07 * Cos(3 * angle + 0.6) + 0.05 * Sin(5 * angle);
  Point(i) = {1.05 * r * Cos(angle), 0.72 * r * Sin(angle), 0};
EndFor
Spline(1) = {1 : n, 1};
Curve Loop(1) = {1};

// The vessels. The first three are arterioles, the others venules.
x[] = {-0.42,  0.14,  0.56, -0.60, -0.14,  0.22,  0.70};
y[] = { 0.28, -0.32,  0.20, -0.25, -0.04,  0.38, -0.25};
a[] = {0.075, 0.085, 0.070, 0.055, 0.045, 0.050, 0.045};
For i In {0 : 6}
  Circle(2 + i) = {x[i], y[i], 0, a[i]};
  Curve Loop(2 + i) = {2 + i};
EndFor
Plane Surface(1) = {1 : 8};

Physical Surface("tissue") = {1};
Physical Curve("capsule") = {1};
Physical Curve("arterioles") = {2 : 4};
Physical Curve("venules") = {5 : 8};

Mesh.MeshSizeMax = 0.08;
Mesh.MinimumCirclePoints = 8;
Mesh.ElementOrder = 2;  // curved cells, so that the vessels are round
