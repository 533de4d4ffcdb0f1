function mpc = grid
% A made-up 11 kV chain of three buses, for .ci/smoke.
mpc.version = '2';
mpc.baseMVA = 1;
%   bus type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin
mpc.bus = [
    1 3 0   0    0 0 1 1 0 11 1 1.1 0.9;
    2 1 0.2 0.05 0 0 1 1 0 11 1 1.1 0.9;
    3 1 0.3 0.1  0 0 1 1 0 11 1 1.1 0.9;
];
%   bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin
mpc.gen = [
    1 0 0 10 -10 1 1 1 10 0;
];
%   from to r x b rateA rateB rateC ratio angle status angmin angmax
mpc.branch = [
    1 2 0.01 0.008 0 0 0 0 0 0 1 -360 360;
    2 3 0.02 0.009 0 0 0 0 0 0 1 -360 360;
];
