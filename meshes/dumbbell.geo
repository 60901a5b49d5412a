// Two rooms joined by a corridor. A front that leaves a narrow corridor is so curved that it can stall there.
SetFactory("OpenCASCADE");
Disk(1) = {-16, 0, 0, 10};
Disk(2) = {16, 0, 0, 10};
Rectangle(3) = {-8, -2, 0, 16, 4};
BooleanDifference(4) = {Surface{3}; Delete;}{Surface{1, 2};};
Coherence;
Physical Surface("west") = {1};
Physical Surface("east") = {2};
Physical Surface("corridor") = {4};
