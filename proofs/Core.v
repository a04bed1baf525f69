(** Core Slog: rules over facts that nest. Its two meanings, by inference and by models, are the same. *)

From Coq Require Import List.
From Slog Require Import Least.

(** Numbers stand for literals, tags and variables alike. *)
Inductive value := Literal (n : nat) | Fact (tag : nat) (fields : list value).
Inductive pattern := Var (x : nat) | Const (n : nat) | Nested (tag : nat) (parts : list pattern).

(** A body or a head is made of whole clauses. A given fact is a rule with no body. *)
Definition clause := (nat * list pattern)%type.
Definition whole (c : clause) := Nested (fst c) (snd c).
Record rule := { body : list clause; heads : list clause }.

Definition database := value -> Prop.

Fixpoint eval (s : nat -> value) (p : pattern) : value :=
  match p with
  | Var x => s x
  | Const n => Literal n
  | Nested tag parts => Fact tag (map (eval s) parts)
  end.

Definition facts s (clauses : list clause) := map (fun c => eval s (whole c)) clauses.

(** A fact is a subfact of itself, and of whatever holds it at any depth. *)
Inductive subfact (f : value) : value -> Prop :=
| itself tag fields : f = Fact tag fields -> subfact f (Fact tag fields)
| inside tag fields v : In v fields -> subfact f v -> subfact f (Fact tag fields).

Definition closed (d : database) := forall f v, d v -> subfact f v -> d f.

Lemma subfact_trans f g v : subfact f g -> subfact g v -> subfact f v.
Proof. intros inner outer. induction outer; [now subst | eapply inside; eassumption]. Qed.

Lemma fact_is_own_subfact s clauses v : In v (facts s clauses) -> subfact v v.
Proof. intros found. apply in_map_iff in found as (c & <- & _). now apply itself. Qed.

Section Meaning.
  Variable program : list rule.

  (** Immediate consequence: the heads of each rule that matches, with all that they nest. *)
  Definition consequence (d : database) (f : value) :=
    exists r s v, In r program /\ Forall d (facts s (body r)) /\ In v (facts s (heads r)) /\ subfact f v.

  Definition meaning := limit consequence.

  Definition model (d : database) :=
    closed d /\ forall r s, In r program -> Forall d (facts s (body r)) -> Forall d (facts s (heads r)).

  Lemma consequence_finitary : finitary consequence.
  Proof.
    intros d f (r & s & v & rule & matched & rest). exists (facts s (body r)).
    split; [exact matched |]. intros d' again. now exists r, s, v.
  Qed.

  Theorem meaning_is_fixed f : consequence meaning f <-> meaning f.
  Proof. apply limit_is_fixed, consequence_finitary. Qed.

  Theorem meaning_is_least_fixed d : subset (consequence d) d -> subset meaning d.
  Proof. apply limit_is_least, consequence_finitary. Qed.

  Theorem meaning_is_closed : closed meaning.
  Proof.
    intros f g held nested. apply meaning_is_fixed in held as (r & s & v & rule & matched & head & within).
    apply meaning_is_fixed. exists r, s, v. repeat split; try assumption. eapply subfact_trans; eassumption.
  Qed.

  Theorem meaning_is_least_model : model meaning /\ forall d, model d -> subset meaning d.
  Proof.
    split; [split; [exact meaning_is_closed |] |].
    - intros r s rule matched. apply Forall_forall. intros v head. apply meaning_is_fixed.
      exists r, s, v. repeat split; try assumption. eapply fact_is_own_subfact, head.
    - intros d [is_closed obeys]. apply meaning_is_least_fixed. intros f (r & s & v & rule & matched & head & within).
      apply (is_closed f v); [| exact within]. exact (proj1 (Forall_forall _ _) (obeys r s rule matched) v head).
  Qed.
End Meaning.
