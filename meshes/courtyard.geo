// A volume: the air around a building, under a canopy.
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 30, 24, 10};
Box(2) = {9, 7, 0, 12, 10, 6};
BooleanDifference(3) = {Volume{1}; Delete;}{Volume{2}; Delete;};
Physical Volume("air") = {3};
