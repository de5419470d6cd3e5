// A plan of a sandy aquifer, 120 m by 60 m, with four lenses of clay and two wells.
// Make the mesh with: gmsh -2 remediation.geo
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 120, 60};

// Each lens is an ellipse: its centre, its half axes, and its angle in degrees.
x[] = {40, 49, 64, 70};
y[] = {37, 22, 39, 25};
long[] = {8, 9, 7, 6};
short[] = {2.5, 3, 2.5, 2};
angle[] = {15, -10, -25, 30};
For k In {0 : 3}
  Disk(k + 2) = {x[k], y[k], 0, long[k], short[k]};
  Rotate {{0, 0, 1}, {x[k], y[k], 0}, angle[k] * Pi / 180} { Surface{k + 2}; }
EndFor
Point(101) = {18, 30, 0};   // the injector
Point(102) = {92, 30, 0};   // the pump
BooleanFragments{ Surface{1 : 5}; Point{101, 102}; Delete; }{}

sand[] = Surface{:};
sand[] -= {2 : 5};
Physical Surface("sand") = {sand[]};
Physical Surface("clay") = {2 : 5};
Physical Curve("upstream") = Curve In BoundingBox{-1, -1, -1, 1, 61, 1};
Physical Curve("river") = Curve In BoundingBox{119, -1, -1, 121, 61, 1};

// The solute leaves the clay through a thin skin, so the cells are smallest at the lenses' rims.
Field[1] = Distance;
Field[1].CurvesList = {Abs(Boundary{ Surface{2 : 5}; })};
Field[1].Sampling = 200;
Field[2] = MathEval;
Field[2].F = "Min(Min(0.5 + 0.15 * F1, 0.8 + 0.1 * Sqrt((x - 92)^2 + (y - 30)^2)), 3)";
Background Field = 2;
Mesh.MeshSizeExtendFromBoundary = 0;
