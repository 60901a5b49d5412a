// A winding channel: a curve in the plane. Distances are measured along it.
points = 13;
For i In {0 : points - 1}
    Point(i + 1) = {3 * i, 4 * Sin(i * Pi / 4), 0};
EndFor
Spline(1) = {1 : points};
Physical Curve("channel") = {1};
