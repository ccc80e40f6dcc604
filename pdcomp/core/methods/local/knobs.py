class K:
    p = 1 / 8
    pz = 1 / 3
    gam = 1.0
    gamz = 0.0
    sp = 0.6
    kept = 0.7
    sizew = 1.0
    bend = 0
    over = 1
    wide = 400
    k = 48
    ridges = (0.3,)
    sharp = 12
    trend = 0.15
    pen = 1
    rel = None
    models = (
        ("m", 2, 1, 0.5, 0, 0),
        ("m", 0.8, 2, 0, 0.03, 0),
        ("b", 1 / 1.3, 1, 0, 0.1, 0),
    )
    out = 2.0
    outz = 6.0
    clip = 1
    allroots = 3
    base = "any"
    err = "old"
    half = 1
    least = 0.05
    ridgew = 1.0
