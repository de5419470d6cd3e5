// A section through a round, biconvex tablet with a film coat. x is the radius; lengths are in millimetres.
// Make the mesh with: gmsh -2 coated_tablet.geo
radius = 4; band = 0.8; cap = 1.1; coat = 0.3;

// Each outline runs from the lower pole over the rim to the upper pole.
For k In {0:1}
  r = radius + k*coat; h = band + 0.75*k*coat; top = band + cap + k*coat;
  centre = (r^2 + h^2 - top^2) / (2*(h - top));
  size = 0.22 - 0.08*k; p = 10*k;
  Point(p + 1) = {0, -top, 0, size}; Point(p + 2) = {r, -h, 0, size};
  Point(p + 3) = {r, h, 0, size};    Point(p + 4) = {0, top, 0, size};
  Point(p + 5) = {0, -centre, 0};    Point(p + 6) = {0, centre, 0};
  Circle(p + 1) = {p + 1, p + 5, p + 2}; Line(p + 2) = {p + 2, p + 3}; Circle(p + 3) = {p + 3, p + 6, p + 4};
EndFor
Line(4) = {4, 1}; Line(14) = {14, 4}; Line(15) = {1, 11};
Curve Loop(1) = {1, 2, 3, 4};                    Plane Surface(1) = {1};
Curve Loop(2) = {11, 12, 13, 14, -3, -2, -1, 15}; Plane Surface(2) = {2};

Physical Surface("core") = {1};
Physical Surface("coat") = {2};
Physical Curve("surface") = {11, 12, 13};
Mesh.ElementOrder = 2;
