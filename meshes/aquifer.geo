// A vertical section, 2 m long and 1 m deep: three beds of sand with two of clay between them.
// Make the mesh with: gmsh -2 aquifer.geo
x[] = {0, 0.8, 1.4, 2};              // the lake lies over the middle part
y[] = {0, 0.22, 0.38, 0.62, 0.78, 1};
columns[] = {16, 12, 12};
rows = 6;                            // of cells, in each bed

// Point, line and surface 10 j + i + 1 start at (x[i], y[j]); upright lines have 100 more.
For j In {0 : 5}
  For i In {0 : 3}
    k = 10 * j + i + 1;
    Point(k) = {x[i], y[j], 0};
    If (i > 0)
      Line(k - 1) = {k - 1, k};
      Transfinite Curve{k - 1} = columns[i - 1] + 1;
    EndIf
    If (j > 0)
      Line(k + 90) = {k - 10, k};
      // The tracer gets only centimetres into the clay, so cells are thinnest where beds meet.
      Transfinite Curve{k + 90} = rows + 1 Using Bump 0.25;
    EndIf
    If (i > 0 && j > 0)
      Curve Loop(k - 11) = {k - 11, k + 90, -(k - 1), -(k + 89)};
      Plane Surface(k - 11) = {k - 11};
      Transfinite Surface{k - 11};
    EndIf
  EndFor
EndFor

Physical Surface("sand") = {1 : 3, 21 : 23, 41 : 43};
Physical Surface("clay") = {11 : 13, 31 : 33};
Physical Curve("inlet") = {101, 121, 141};    // the left ends of the sand
Physical Curve("outlet") = {104, 124, 144};   // and its right ends
Physical Curve("lake") = {52};
Physical Curve("wall") = {1 : 3, 51, 53, 111, 131, 114, 134};
