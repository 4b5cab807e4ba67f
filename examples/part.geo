// A bracket with a bolt hole: steel on the left, ceramic on the right. Mesh it with `gmsh -2 part.geo`.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1.2, 1};
Rectangle(2) = {1.2, 0, 0, 0.8, 1};
Disk(3) = {0.6, 0.5, 0, 0.22};
BooleanDifference(4) = {Surface{1}; Delete;}{Surface{3}; Delete;};
Coherence;
e = 1e-3;
Physical Surface("steel") = Surface In BoundingBox{-e, -e, -e, 1.2 + e, 1 + e, e};
Physical Surface("ceramic") = Surface In BoundingBox{1.2 - e, -e, -e, 2 + e, 1 + e, e};
Physical Curve("hole") = Curve In BoundingBox{0.3, 0.2, -e, 0.9, 0.8, e};
Physical Curve("cooled") = Curve In BoundingBox{2 - e, -e, -e, 2 + e, 1 + e, e};
Mesh.MeshSizeMax = 0.08;
Mesh.MeshSizeFromCurvature = 64;
