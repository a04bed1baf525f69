(** Sets as predicates, and the least set that a step of inference leaves alone. *)

From Coq Require Import List Arith Lia.

Section Least.
  Context {A : Type}.

  Definition subset (a b : A -> Prop) := forall x, a x -> b x.

  Variable step : (A -> Prop) -> A -> Prop.

  (** Whatever is inferred rests on a finite list of premises, and on nothing else. *)
  Definition finitary := forall d x, step d x ->
    exists premises, Forall d premises /\ forall d', Forall d' premises -> step d' x.

  Fixpoint rounds (n : nat) : A -> Prop :=
    match n with
    | 0 => fun _ => False
    | S n => step (rounds n)
    end.

  Definition limit (x : A) := exists n, rounds n x.

  Hypothesis is_finitary : finitary.

  Lemma step_monotone d d' : subset d d' -> subset (step d) (step d').
  Proof.
    intros included x inferred. destruct (is_finitary _ _ inferred) as (premises & held & again).
    apply again. exact (Forall_impl _ included held).
  Qed.

  Lemma rounds_grow n m : n <= m -> subset (rounds n) (rounds m).
  Proof.
    revert m. induction n as [| n IH]; intros [| m] later; try (now intros ? []); try lia.
    apply step_monotone, IH. lia.
  Qed.

  Lemma one_round_has_all premises : Forall limit premises -> exists n, Forall (rounds n) premises.
  Proof.
    induction 1 as [| x rest [n first] _ [m others]]; [now exists 0 |].
    exists (n + m). constructor.
    - apply (rounds_grow n); [lia | exact first].
    - apply (Forall_impl _ (rounds_grow m (n + m) ltac:(lia)) others).
  Qed.

  Theorem limit_is_fixed x : step limit x <-> limit x.
  Proof.
    split.
    - intros inferred. destruct (is_finitary _ _ inferred) as (premises & held & again).
      destruct (one_round_has_all _ held) as [n all]. exists (S n). exact (again _ all).
    - intros [[| n] inferred]; [destruct inferred |].
      apply (step_monotone (rounds n)); [intros y found; now exists n | exact inferred].
  Qed.

  Theorem limit_is_least d : subset (step d) d -> subset limit d.
  Proof.
    intros stable x [n found]. revert x found. induction n as [| n IH]; [intros ? [] |].
    intros x found. apply stable. exact (step_monotone _ _ IH x found).
  Qed.
End Least.
