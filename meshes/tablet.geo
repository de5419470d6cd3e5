// One eighth of an oblong tablet with domed faces, 14 x 7 x 5 mm. The planes x, y, z = 0 are its mirrors.
// Make the mesh with: gmsh -3 tablet.geo
straight = 3.5;   // half the length of the straight part
radius = 3.5;     // of the round ends
band = 1.4;       // half the thickness at the rim
crown = 2.5;      // and in the middle

// A quarter of the cross-section. Cells thin towards the surface, where the drug leaves first.
dome = (radius^2 + (crown - band)^2) / (2 * (crown - band));
Point(1) = {0, 0, 0};
Point(2) = {0, radius, 0};
Point(3) = {0, radius, band};
Point(4) = {0, 0, crown};
Point(5) = {0, 0, crown - dome};
Line(1) = {2, 1};
Line(2) = {3, 2};
Circle(3) = {3, 5, 4};
Line(4) = {4, 1};
Curve Loop(1) = {-1, -2, 3, 4};
Plane Surface(1) = {1};
Transfinite Curve{1, 3} = 8 Using Progression 1.7;
Transfinite Curve{2, 4} = 7 Using Progression 2;
Transfinite Surface{1};
Recombine Surface{1};  // so the cells are hexahedra and prisms, which fracpde splits

// Sweep it along the straight part, and then round the end.
middle[] = Extrude {straight, 0, 0} { Surface{1}; Layers{2}; Recombine; };
tip[] = Extrude {{0, 0, 1}, {straight, 0, 0}, -Pi / 2} { Surface{middle[0]}; Layers{6}; Recombine; };

Physical Volume("matrix") = {middle[1], tip[1]};
Physical Surface("surface") = {middle[3], middle[4], tip[3], tip[4]};
Physical Surface("mirrors") = {1, middle[2], middle[5], tip[0], tip[2]};
