// A round village in a field. Lengths are in units of 100 m.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 8, 6};
Disk(2) = {3, 3, 0, 2};
BooleanDifference(3) = { Surface{1}; Delete; }{ Surface{2}; };
Coherence;
Physical Surface("village") = {2};
Physical Surface("field") = {3};
