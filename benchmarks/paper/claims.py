"""The paper's claims, each turned into a test on our runs. A score is the mean RMSE over leads 1 to 32."""

from ..common import table
from .experiments import AS_IN_PAPER, REGIMES, SINGLE_MODES, THREE_MODES
from .figures import circle_skills, field_skills, leading_modes, mode_skills, varied_skills

# "Competitive" and "similar" are read as within this share.
MARGIN = 0.05
PARTIAL = "perfect, same modes"
MSM, AR3, SPEKF = (name + AS_IN_PAPER for name in ("msm", "ar3", "spekf"))


def scores(skills):
    return {name: float(skill.rmse[1:33].mean()) for name, skill in skills.items()}


def listed(values, names=None):
    return "; ".join(f"{name} {values[name]:.3g}" for name in names or values)


def circle_claims(e):
    s = scores(circle_skills(e))
    noisy = min(value for name, value in s.items() if name != "clean data")
    yield (
        "Circle: lags reduce the error, but never to that of clean data",
        s["clean data"] < noisy < s["0 lags"],
        listed(s),
    )


def setting_claims(e):
    for mode in (8, 18):
        s = scores(varied_skills(e, mode, "lags"))
        yield f"Mode {mode}: the best number of lags is from 2 to 10", 2 <= int(min(s, key=s.get)[5:]) <= 10, listed(s)
    skills = varied_skills(e, 8, "n_basis")
    first, last = ({name: float(skill.rmse[lead]) for name, skill in skills.items()} for lead in (0, -1))
    few, *_, many = skills
    holds = first[few] > first[many] and last[few] < (1 + MARGIN) * last[many]
    yield (
        "Fewer basis functions raise the initial error, and hardly the later",
        holds,
        f"lead 0: {listed(first)}. Lead 32: {listed(last)}",
    )


def single_mode_claims(e):
    s = {(f, mode): scores(mode_skills(e, f, [mode])) for f in e.size.forcings for mode in SINGLE_MODES}
    best = [min(row, key=row.get) == "perfect" for row in s.values()]
    yield "The perfect model that sees every point is best", all(best), f"in {sum(best)} of {len(best)} cases"
    for mode in (8, 18):
        row = s[6, mode]
        yield (
            f"F = 6, mode {mode}: diffusion beats the perfect model that sees that mode alone",
            row["diffusion"] < row[PARTIAL],
            listed(row, ["diffusion", PARTIAL]),
        )
    row, climatology = s[6, 8] | {"climatology": e.climatology(6, [8])}, e.climatology(6, [8])
    weak = min(row[MSM], row[AR3]) > 0.9 * climatology
    yield (
        "F = 6, mode 8: MSM and AR3 have very little skill",
        weak,
        listed(row, [MSM, AR3, "climatology"]),
    )
    four = {name: s[6, 13][name] for name in ("diffusion", MSM, AR3, PARTIAL)}
    yield (
        "F = 6, mode 13: the four models are similar",
        max(four.values()) < (1 + MARGIN) * min(four.values()),
        listed(four),
    )
    for forcing in e.size.forcings:
        row = s[forcing, 8]
        for which, rivals in (
            ("the paper's baselines", [MSM, AR3, PARTIAL, "persistence"]),
            ("MSM and AR3 with a fitted rate", ["msm", "ar3"]),
        ):
            holds = all(row["diffusion"] < row[name] for name in rivals)
            yield f"F = {forcing}, mode 8: diffusion beats {which}", holds, listed(row, ["diffusion", *rivals])
    wins = sum(row["diffusion"] < row["linear"] for row in s.values())
    yield (
        "Diffusion often beats parametric models (here: `baseline.linear`)",
        2 * wins > len(s),
        f"it wins {wins} of {len(s)} cases; F = 6, mode 8: {listed(s[6, 8], ['diffusion', 'linear'])}",
    )


def many_mode_claims(e):
    for forcing in e.size.forcings:
        s = scores(mode_skills(e, forcing, THREE_MODES))
        yield (
            f"F = {forcing}, modes 7, 8, 9: separate models beat the joint one",
            s["diffusion"] < s["joint diffusion"],
            listed(s, ["diffusion", "joint diffusion"]),
        )
        yield (
            f"F = {forcing}, modes 7, 8, 9: they compete with the perfect model that sees those",
            s["diffusion"] < (1 + MARGIN) * s[PARTIAL],
            listed(s, ["diffusion", PARTIAL]),
        )
        s = scores(field_skills(e, forcing))
        yield (
            f"F = {forcing}, whole field: diffusion lies between the perfect model and persistence",
            s["perfect"] < s["diffusion"] < s["persistence"],
            listed(s),
        )


def qg_claims(e):
    for regime in REGIMES:
        for mode in leading_modes(e, regime)[0]:
            s = scores(mode_skills(e, regime, [mode]))
            if regime == "ocean" and mode == (0, 1):
                yield f"QG ocean, mode {mode}: SPEKF beats diffusion", s["spekf"] < s["diffusion"], listed(s)
            else:
                yield (
                    f"QG {regime}, mode {mode}: diffusion beats SPEKF and persistence",
                    s["diffusion"] < min(s["spekf"], s["persistence"]),
                    listed(s),
                )
        skills, climatology = field_skills(e, regime), e.climatology(regime)
        s, last = scores(skills), {name: float(skills[name].rmse[-1]) for name in ("diffusion", "spekf", SPEKF)}
        yield (
            f"QG {regime}, network: diffusion, then SPEKF, then persistence",
            s["diffusion"] < s["spekf"] < s["persistence"],
            listed(s),
        )
        holds = last["diffusion"] <= climatology < last["spekf"]
        yield (
            f"QG {regime}, network: SPEKF ends above the climatological error, and diffusion does not",
            holds,
            listed(last | {"climatology": climatology}),
        )


def claims_table(e):
    groups = (circle_claims, setting_claims, single_mode_claims, many_mode_claims, qg_claims)
    rows = [[claim, "yes" if holds else "**no**", numbers] for group in groups for claim, holds, numbers in group(e)]
    return table(["claim", "reproduced", "our numbers"], rows)


def testbed_table(e):
    rows = []
    for regime in REGIMES:
        shares = leading_modes(e, regime)[1][:3]
        parts = [
            f"({k}, {m}) {v:.1%}"
            for k, m, v in zip(shares.wavenumber_x.values, shares.wavenumber_y.values, shares.values)
        ]
        rows.append([f"QG {regime}: largest variance shares among the network's 12 modes", "; ".join(parts)])
    for forcing in e.size.forcings:
        full = e.field_skill(forcing, e.forecast(forcing, "perfect", None)).rmse[0]
        rows.append([f"Lorenz-96, F = {forcing}: ETKF analysis RMSE, all points observed", f"{float(full):.2f}"])
    errors = mode_skills(e, 6, [8])["diffusion"].rmse[[0, 2, 4, 8, 16, 32]]
    rows.append(
        ["Lorenz-96, F = 6, mode 8: RMSE at 0, 2, 4, 8, 16 and 32 steps", ", ".join(f"{v:.3f}" for v in errors.values)]
    )
    return table(["measure", "value"], rows)
