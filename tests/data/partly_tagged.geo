// Two squares, of which one and an edge are tagged. The fixtures are meshed with Mesh.SaveAll, in ASCII and binary.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1, 1};
Rectangle(2) = {1, 0, 0, 1, 1};
Coherence;
Physical Surface("tagged") = {1};
Physical Curve("left") = {4};
Mesh.MeshSizeMin = 0.6;
Mesh.SaveAll = 1;
