//! The names of OpenDSS's commands, options and properties.
//!
//! They are in OpenDSS's order, which decides what a name that is cut short, or a value without a name, means.

use std::sync::LazyLock;

pub(super) type Names = LazyLock<Vec<&'static str>>;

macro_rules! names {
    ($($list:ident = $names:literal;)*) => {$(
        pub(super) static $list: Names = LazyLock::new(|| $names.split_whitespace().collect());
    )*};
}

names! {
    SOURCE = "bus1 basekv pu angle frequency phases mvasc3 mvasc1 x1r1 x0r0 isc3 isc1 r1 x1 r0 x0
        scantype sequence bus2 z1 z0 z2 puz1 puz0 puz2 basemva yearly daily duty model puzideal spectrum
        basefreq enabled like";
    LINE = "bus1 bus2 linecode length phases r1 x1 r0 x0 c1 c0 rmatrix xmatrix cmatrix switch rg xg rho
        geometry units spacing wires earthmodel cncables tscables b1 b0 seasons ratings linetype
        normamps emergamps faultrate pctperm repair basefreq enabled like";
    LINE_CODE = "nphases r1 x1 r0 x0 c1 c0 units rmatrix xmatrix cmatrix basefreq normamps emergamps
        faultrate pctperm repair kron rg xg rho neutral b1 b0 seasons ratings linetype like";
    GEOMETRY = "nconds nphases cond wire x h units normamps emergamps reduce spacing wires cncable
        tscable cncables tscables seasons ratings linetype like";
    SPACING = "nconds nphases x h units like";
    WIRE = "rdc rac runits gmrac gmrunits radius radunits normamps emergamps diam seasons ratings
        capradius like";
    CONCENTRIC = "k diastrand gmrstrand rstrand epsr inslayer diains diacable rdc rac runits gmrac
        gmrunits radius radunits normamps emergamps diam seasons ratings capradius like";
    TAPE = "diashield tapelayer tapelap epsr inslayer diains diacable rdc rac runits gmrac gmrunits
        radius radunits normamps emergamps diam seasons ratings capradius like";
    TRANSFORMER = "phases windings wdg bus conn kv kva tap %r rneut xneut buses conns kvs kvas taps xhl
        xht xlt xscarray thermal n m flrise hsrise %loadloss %noloadloss normhkva emerghkva sub maxtap
        mintap numtaps subname %imag ppm_antifloat %rs bank xfmrcode xrconst x12 x13 x23 leadlag
        wdgcurrents core rdcohms seasons ratings normamps emergamps faultrate pctperm repair basefreq
        enabled like";
    TRANSFORMER_CODE = "phases windings wdg conn kv kva tap %r rneut xneut conns kvs kvas taps xhl xht
        xlt xscarray thermal n m flrise hsrise %loadloss %noloadloss normhkva emerghkva maxtap mintap
        numtaps %imag ppm_antifloat %rs x12 x13 x23 rdcohms seasons ratings like";
    LOAD = "phases bus1 kv kw pf model yearly daily duty growth conn kvar rneut xneut status class
        vminpu vmaxpu vminnorm vminemerg xfkva allocationfactor kva %mean %stddev cvrwatts cvrvars kwh
        kwhdays cfactor cvrcurve numcust zipv %seriesrl relweight vlowpu puxharm xrharm spectrum
        basefreq enabled like";
    CAPACITOR = "bus1 bus2 phases kvar kv conn cmatrix cuf r xl harm numsteps states normamps emergamps
        faultrate pctperm repair basefreq enabled like";
    REACTOR = "bus1 bus2 phases kvar kv conn rmatrix xmatrix parallel r x rp z1 z2 z0 z rcurve lcurve
        lmh normamps emergamps faultrate pctperm repair basefreq enabled like";
    GENERATOR = "phases bus1 kv kw pf kvar model vminpu vmaxpu yearly daily duty dispmode dispvalue conn
        status class vpu maxkvar minkvar pvfactor forceon kva mva xd xdp xdpp h d usermodel userdata
        shaftmodel shaftdata dutystart debugtrace balanced xrdp usefuel fuelkwh %fuel %reserve refuel
        dynamiceq dynout spectrum basefreq enabled like rneut xneut";
    SOLAR = "phases bus1 kv irradiance pmpp %pmpp temperature pf conn kvar kva %cutin %cutout effcurve
        p-tcurve %r %x model vminpu vmaxpu balanced limitcurrent yearly daily duty tyearly tdaily tduty
        class usermodel userdata debugtrace varfollowinverter dutystart wattpriority pfpriority
        %pminnovars %pminkvarmax kvarmax kvarmaxabs kvdc kp pitol safevoltage safemode dynamiceq dynout
        controlmode amplimit amplimitgain spectrum basefreq enabled like pctpmpp kvarlimit";
    STORAGE = "phases bus1 kv conn kw kvar pf kva %cutin %cutout effcurve varfollowinverter kvarmax
        kvarmaxabs wattpriority pfpriority %pminnovars %pminkvarmax kwrated %kwrated kwhrated kwhstored
        %stored %reserve state %discharge %charge %effcharge %effdischarge %idlingkw %idlingkvar %r %x
        model vminpu vmaxpu balanced limitcurrent yearly daily duty dispmode dischargetrigger
        chargetrigger timechargetrig class dynadll dynadata usermodel userdata debugtrace kvdc kp pitol
        safevoltage safemode dynamiceq dynout controlmode amplimit amplimitgain spectrum basefreq
        enabled like";
    CURVE = "npts points yarray xarray csvfile sngfile dblfile x y xshift yshift xscale yscale like";
    TAP_CONTROL = "transformer winding vreg band ptratio ctprim r x bus delay reversible revvreg revband
        revr revx tapdelay debugtrace maxtapchange inversetime tapwinding vlimit ptphase revthreshold
        revdelay revneutral eventlog remoteptratio tapnum reset ldc_z rev_z cogen basefreq enabled
        like";
    SWITCH_CONTROL = "switchedobj switchedterm action lock delay normal state reset basefreq enabled
        like";
    PROTECTION = "monitoredobj monitoredterm switchedobj switchedterm action normal state enabled like";
    OTHER = "enabled";
    COMMANDS = "new edit more m ~ select save show solve enable disable plot reset compile set dump open
        close redirect help quit ? next panel sample clear about calcvoltagebases setkvbase buildy get
        init export fileedit voltages currents powers seqvoltages seqcurrents seqpowers losses
        phaselosses cktlosses allocateloads formedit totals capacity classes userclasses zsc zsc10
        zscrefresh ysc puvoltages varvalues varnames buscoords makebuslist makeposseq reduce interpolate
        alignfile top rotate vdiff summary distribute di_plot comparecases yearlycurves cd visualize
        closedi doscmd estimate reconductor _initsnap _solvenocontrol _samplecontrols _docontrolactions
        _showcontrolqueue _solvedirect _solvepflow addbusmarker uuids setloadandgenkv cvrtloadshapes
        nodediff rephase setbusxy updatestorage obfuscate latlongcoords batchedit pstcalc variable
        reprocessbuses clearbusmarkers relcalc var cleanup finishtimestep nodelist connect disconnect
        remove calcincmatrix calcincmatrix_o refine_buslevels calclaplacian exportoverloads
        exportvviolations zsc012 allpceatbus allpdeatbus totalpowers giscoords clearall comhelp newactor
        wait solveall abort clone guids addmarker";
    OPTIONS = "type element hour sec year frequency stepsize mode random number time class object
        circuit editor tolerance maxiterations h loadmodel loadmult normvminpu normvmaxpu emergvminpu
        emergvmaxpu %mean %stddev ldcurve %growth genkw genpf capkvar addtype allowduplicates zonelock
        ueweight lossweight ueregs lossregs voltagebases algorithm trapezoidal autobuslist controlmode
        tracecontrol genmult defaultdaily defaultyearly allocationfactors cktmodel pricesignal
        pricecurve terminal basefrequency harmonics maxcontroliter bus datapath cfactors
        defaultbasefrequency earthmodel longlinecorrection";
}
