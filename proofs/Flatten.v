(** Flat rules, as the engines run them, and that flattening keeps a program's meaning.

    Each nested clause becomes an atom of its own, with a variable for its fact's identity. A flat rule derives just the
    atoms that it lists: nothing closes its results under subfacts. *)

From Coq Require Import List.
From Slog Require Import Least Core.

(** A variable is the user's, or else is called after the clause whose identity it holds, which keeps it fresh. *)
Inductive name := User (x : nat) | Identity (p : pattern).
Inductive operand := Named (x : name) | Fixed (n : nat).
Record atom := { identity : name; relation : nat; operands : list operand }.
Record flat_rule := { premises : list atom; conclusions : list atom }.

Definition read (e : name -> value) (o : operand) := match o with Named x => e x | Fixed n => Literal n end.

(** Interning gives equal facts one identity, so a fact can stand for its own. *)
Definition spells e (a : atom) := e (identity a) = Fact (relation a) (map (read e) (operands a)).
Definition identities (e : name -> value) atoms := map (fun a => e (identity a)) atoms.

(** With these values for its variables, a rule needs the facts of its premises and gives [f]. *)
Definition gives (r : flat_rule) e (f : value) :=
  Forall (spells e) (premises r) /\ Forall (spells e) (conclusions r) /\ In f (identities e (conclusions r)).

Definition flat_consequence (program : list flat_rule) (d : database) (f : value) :=
  exists r e, In r program /\ Forall d (identities e (premises r)) /\ gives r e f.

Definition flat_meaning program := limit (flat_consequence program).

Lemma flat_finitary program : finitary (flat_consequence program).
Proof.
  intros d f (r & e & rule & matched & rest). exists (identities e (premises r)).
  split; [exact matched |]. intros d' again. now exists r, e.
Qed.

Definition operand_of p :=
  match p with Var x => Named (User x) | Const n => Fixed n | Nested _ _ => Named (Identity p) end.

Definition atom_of tag parts := Build_atom (Identity (Nested tag parts)) tag (map operand_of parts).

Fixpoint atoms (p : pattern) : list atom :=
  match p with
  | Nested tag parts => atom_of tag parts :: flat_map atoms parts
  | _ => nil
  end.

Definition all_atoms (clauses : list clause) := flat_map (fun c => atoms (whole c)) clauses.
Definition flatten (r : rule) := Build_flat_rule (all_atoms (body r)) (all_atoms (heads r)).

Fixpoint variables (p : pattern) : list nat :=
  match p with Var x => x :: nil | Const _ => nil | Nested _ parts => flat_map variables parts end.

(** The front end refuses any other rule. *)
Definition safe (r : rule) := forall h x, In h (heads r) -> In x (variables (whole h)) ->
  exists c, In c (body r) /\ In x (variables (whole c)).

(** Induction that reaches into the parts of a clause. *)
Fixpoint pattern_induction (P : pattern -> Prop) (var : forall x, P (Var x)) (const : forall n, P (Const n))
    (nested : forall tag parts, (forall p, In p parts -> P p) -> P (Nested tag parts)) (p : pattern) : P p :=
  match p with
  | Var x => var x
  | Const n => const n
  | Nested tag parts => nested tag parts (proj1 (Forall_forall P parts)
      (list_ind (Forall P) (Forall_nil P) (fun q _ rest => Forall_cons q (pattern_induction P var const nested q) rest) parts))
  end.

(** From a match of the nested rule to one of the flat rule, and back. *)
Definition extend s (x : name) := match x with User x => s x | Identity p => eval s p end.
Definition restrict (e : name -> value) x := e (User x).

Lemma extension_spells s p a : In a (atoms p) -> spells (extend s) a.
Proof.
  induction p as [| | tag parts IH] using pattern_induction; intros found; try contradiction.
  destruct found as [<- | found]; [| apply in_flat_map in found as (q & ? & ?); eauto].
  unfold spells. cbn. rewrite map_map. f_equal. apply map_ext. now intros [].
Qed.

Lemma restriction_agrees e p : (forall a, In a (atoms p) -> spells e a) -> read e (operand_of p) = eval (restrict e) p.
Proof.
  induction p as [| | tag parts IH] using pattern_induction; intros spelt; try reflexivity.
  etransitivity; [exact (spelt _ (or_introl eq_refl)) |]. cbn. rewrite map_map. f_equal.
  apply map_ext_in. intros q part. apply IH; [exact part |]. intros a found. apply spelt. right. apply in_flat_map. eauto.
Qed.

Lemma atom_is_subfact e p a : (forall a, In a (atoms p) -> spells e a) -> In a (atoms p) ->
  subfact (e (identity a)) (read e (operand_of p)).
Proof.
  induction p as [| | tag parts IH] using pattern_induction; intros spelt found; try contradiction.
  pose proof (spelt _ (or_introl eq_refl)) as own. unfold spells in own. cbn in own. cbn. rewrite own.
  destruct found as [<- | found]; [now apply itself |]. apply in_flat_map in found as (q & part & found).
  apply inside with (v := read e (operand_of q)); [now apply in_map, in_map |].
  apply IH; try assumption. intros b within. apply spelt. right. apply in_flat_map. eauto.
Qed.

Lemma variable_holds_subfact s p x f : In x (variables p) -> subfact f (s x) -> subfact f (eval s p).
Proof.
  induction p as [y | | tag parts IH] using pattern_induction; intros found within.
  - now destruct found as [-> | []].
  - contradiction.
  - apply in_flat_map in found as (q & part & found). apply inside with (v := eval s q); [now apply in_map | auto].
Qed.

(** What a head nests is either built by one of its atoms, or was in a variable already. *)
Lemma subfact_origin s p f : subfact f (eval s p) ->
  In f (identities (extend s) (atoms p)) \/ exists x, In x (variables p) /\ subfact f (s x).
Proof.
  induction p as [x | | tag parts IH] using pattern_induction; intros within.
  - right. exists x. split; [now left | exact within].
  - inversion within.
  - inversion within as [? ? same | ? ? v field deeper]; subst; [left; now left |].
    apply in_map_iff in field as (q & <- & part). destruct (IH q part deeper) as [built | (x & found & held)].
    + left. right. apply in_map_iff in built as (a & <- & found). apply in_map_iff. exists a.
      split; [reflexivity | apply in_flat_map; eauto].
    + right. exists x. split; [apply in_flat_map; eauto | exact held].
Qed.

Lemma spelt_clause e clauses c : Forall (spells e) (all_atoms clauses) -> In c clauses ->
  forall a, In a (atoms (whole c)) -> spells e a.
Proof. rewrite Forall_forall. intros spelt listed a found. apply spelt, in_flat_map. eauto. Qed.

Lemma all_spelt s clauses : Forall (spells (extend s)) (all_atoms clauses).
Proof. apply Forall_forall. intros a found. apply in_flat_map in found as (c & _ & found). eapply extension_spells, found. Qed.

Lemma flat_is_sound program d : subset (flat_consequence (map flatten program) d) (consequence program d).
Proof.
  intros f (flat & e & rule & matched & spelt_body & spelt_heads & given).
  apply in_map_iff in rule as (r & <- & rule). apply in_map_iff in given as (a & <- & found).
  apply in_flat_map in found as (h & head & found). exists r, (restrict e), (eval (restrict e) (whole h)).
  split; [exact rule |]. split; [| split; [apply in_map_iff; eauto |]].
  - apply Forall_map, Forall_forall. intros c listed. rewrite <- restriction_agrees by exact (spelt_clause _ _ _ spelt_body listed).
    apply (proj1 (Forall_forall _ _) (proj1 (Forall_map _ _ _) matched) (atom_of (fst c) (snd c))).
    apply in_flat_map. exists c. split; [exact listed | now left].
  - rewrite <- restriction_agrees by exact (spelt_clause _ _ _ spelt_heads head).
    apply atom_is_subfact; [exact (spelt_clause _ _ _ spelt_heads head) | exact found].
Qed.

Lemma flat_is_complete program d f : Forall safe program -> closed d -> consequence program d f ->
  d f \/ flat_consequence (map flatten program) d f.
Proof.
  intros are_safe is_closed (r & s & v & rule & matched & head & within).
  apply in_map_iff in head as (h & <- & head). unfold facts in matched. rewrite Forall_map, Forall_forall in matched.
  destruct (subfact_origin _ _ _ within) as [built | (x & found & held)].
  - right. exists (flatten r), (extend s). split; [now apply in_map |]. repeat split; try apply all_spelt.
    + apply Forall_map, Forall_forall. intros a found. apply in_flat_map in found as (c & listed & found).
      apply (is_closed _ _ (matched c listed)). exact (atom_is_subfact _ _ _ (extension_spells s _) found).
    + apply in_map_iff in built as (a & <- & found). apply in_map_iff. exists a.
      split; [reflexivity | apply in_flat_map; eauto].
  - left. destruct (proj1 (Forall_forall _ _) are_safe r rule h x head found) as (c & listed & bound).
    apply (is_closed _ _ (matched c listed)). eapply variable_holds_subfact; eassumption.
Qed.

Lemma round_is_closed program n : closed (rounds (consequence program) n).
Proof.
  destruct n; [intros ? ? [] |]. intros f g (r & s & v & ? & ? & ? & ?) nested.
  exists r, s, v. repeat split; try assumption. eapply subfact_trans; eassumption.
Qed.

Theorem flattening_keeps_meaning program f : Forall safe program ->
  flat_meaning (map flatten program) f <-> meaning program f.
Proof.
  intros are_safe. split.
  - apply (limit_is_least _ (flat_finitary _)). intros g inferred. now apply meaning_is_fixed, flat_is_sound.
  - intros [n found]. revert f found. induction n as [| n IH]; [intros ? [] |]. intros f found.
    destruct (flat_is_complete _ _ _ are_safe (round_is_closed _ n) found) as [old | new]; [auto |].
    apply (limit_is_fixed _ (flat_finitary _)). exact (step_monotone _ (flat_finitary _) _ _ IH f new).
Qed.
