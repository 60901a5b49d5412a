// An island around a lagoon. The narrows in the north-east are the cheapest place to start two fronts.
SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 26, 18};
Disk(2) = {7, 3, 0, 12, 8};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};
Physical Surface("land") = {3};
