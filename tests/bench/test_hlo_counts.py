from bench.hlo_counts import Program

TEXT = """
%fused (a: f32[4,3]) -> f32[4] {
  %a = f32[4,3]{1,0} parameter(0)
  %e = f32[4,3]{1,0} exponential(%a)
  ROOT %r = f32[4]{0} reduce(%e, %zero), dimensions={1}, to_apply=%add
}
%test (a: f32[4,3]) -> pred[] {
  ROOT %c = pred[] compare(%i, %n), direction=LT
}
%body (a: f32[4,3]) -> f32[4,5] {
  %a = f32[4,3]{1,0} parameter(0)
  %f = f32[4]{0} fusion(%a), kind=kInput, calls=%fused
  ROOT %g = (f32[4,5]{1,0}, s8[64]{0}) custom-call(%a, %b), backend_config={"lhs_contracting_dimensions":["1"]}
}
ENTRY %main (a: f32[4,3]) -> f32[4,3] {
  %a = f32[4,3]{1,0} parameter(0)
  %known = f32[4,3]{1,0} while(%a), condition=%test, body=%body, backend_config={"known_trip_count":{"n":"10"}}
  %unknown = f32[4,3]{1,0} while(%a), condition=%test, body=%body
  ROOT %branch = f32[4,3]{1,0} conditional(%p, %a, %a), branch_computations={%body, %test}
}
"""


def test_a_small_program_counted_by_hand():
    assert Program(TEXT).counts() == {"launches": 10 * 2 + 1 + 1, "waits": 2, "flop": 10 * (12 + 12 + 2 * 4 * 5 * 3)}
